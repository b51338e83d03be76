# A Ray cluster on AWS, for `ray up cluster.yaml` from the root of this checkout.
# Change the lines marked CHANGE. docs/guides/cluster.md has the rest.
cluster_name: rayforecast
max_workers: 24
idle_timeout_minutes: 5
auth_mode: token

provider:
  type: aws
  region: us-west-2 # CHANGE: the region of your bucket
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# The same Python and Ray on every node.
docker:
  image: rayproject/ray:2.61.0-py311
  container_name: ray
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # The head runs the driver; the work goes to the others.
    node_config:
      InstanceType: m6i.xlarge
      # Has Docker and a current NVIDIA driver. Put an `ami-...` id here to pin it.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-22.04/latest/ami-id
      IamInstanceProfile: {Name: rayforecast-head} # With the policies in jobs/aws/
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3, Encrypted: true}
  gpu:
    min_workers: 0
    max_workers: 4 # 0 trains on the CPU workers.
    resources: {CPU: 8, GPU: 1}
    docker:
      # The image has no CUDA, and need not: PyPI's torch brings its own. The container needs only the GPU.
      worker_run_options:
        - --gpus=all
        - --env=NVIDIA_VISIBLE_DEVICES=all
        - --env=NVIDIA_DRIVER_CAPABILITIES=compute,utility
    node_config:
      InstanceType: g5.2xlarge
      ImageId: *image
      IamInstanceProfile: &worker_role {Name: rayforecast-worker} # With jobs/aws/bucket.json
      BlockDeviceMappings: *disk
  cpu_spot:
    min_workers: 0
    max_workers: 20
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: *image
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: *worker_role
      BlockDeviceMappings: *disk

# Every node installs this checkout, with the tested versions. `ray up` again installs a changed one.
file_mounts:
  /tmp/rayforecast/rayforecast: ./rayforecast
  /tmp/rayforecast/pyproject.toml: ./pyproject.toml
  /tmp/rayforecast/constraints.txt: ./constraints.txt
  /tmp/rayforecast/README.md: ./README.md
rsync_exclude: ["**/__pycache__"]
setup_commands:
  # Docker makes the mounts' folder as root, and pip builds in the source's folder. So it builds in a copy.
  - >-
    copy=$(mktemp -d) && cp -R /tmp/rayforecast/. "$copy" &&
    pip install --constraint "$copy/constraints.txt" "$copy[delta,iceberg]" && rm -rf "$copy"
head_setup_commands: []
worker_setup_commands: []

# The dashboard runs any code that it is sent, so it stays on loopback: `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --metrics-export-port=8080 --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
