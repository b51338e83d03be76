# From the root of the checkout: docker build -f jobs/kubernetes/Dockerfile -t REGISTRY/rayforecast:0.1.0 .
FROM rayproject/ray:2.61.0-py311
COPY --chown=ray pyproject.toml constraints.txt README.md /tmp/source/
COPY --chown=ray rayforecast /tmp/source/rayforecast
RUN pip install --no-cache-dir --constraint /tmp/source/constraints.txt '/tmp/source[delta,iceberg]'
