# A Ray cluster on AWS, for `ray up cluster.yaml` from the root of this checkout.
# Change the lines marked CHANGE. docs/cluster.md has the rest.
cluster_name: rayforecast
max_workers: 24
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2 # CHANGE: the region of your bucket
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# The same Python and Ray on every node. Ray's default machine image brings Docker and the NVIDIA driver.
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
      IamInstanceProfile: {Name: rayforecast-head} # CHANGE: may use the bucket and start workers
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3, Encrypted: true}
  gpu:
    min_workers: 0
    max_workers: 4 # 0 trains on the CPU workers.
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      IamInstanceProfile: &worker_role {Name: rayforecast-worker} # CHANGE: may use the bucket
      BlockDeviceMappings: *disk
  cpu_spot:
    min_workers: 0
    max_workers: 20
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: *worker_role
      BlockDeviceMappings: *disk

file_mounts:
  /tmp/rayforecast/constraints.txt: ./constraints.txt
  /tmp/rayforecast/pyproject.toml: ./pyproject.toml

# Only the dependencies are installed, at the tested versions. The code comes with each submitted job.
setup_commands:
  - >-
    python -c "import tomllib; print(*tomllib.load(open('/tmp/rayforecast/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')"
    > /tmp/requirements.txt
  - pip install --constraint /tmp/rayforecast/constraints.txt --requirement /tmp/requirements.txt
head_setup_commands: []
worker_setup_commands: []

# The dashboard runs any code that it is sent, so it stays on loopback: `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
