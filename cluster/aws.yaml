# A head on demand and 0 to 8 spot workers on AWS. Replace every REPLACE, then from the
# repository's root, with Ray 2.61 or later and boto3:
#
#   ray up cluster/aws.yaml          # Copies your token, ~/.ray/auth_token, to the nodes.
#   ray dashboard cluster/aws.yaml   # An SSH tunnel to http://127.0.0.1:8265.
#   ray down cluster/aws.yaml

cluster_name: shardstrap
auth_mode: token
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # The head runs the drivers, and no shards.
    node_config:
      <<: &node
        ImageId: ami-REPLACE # Ubuntu 24.04 for x86-64, in your region.
        # Without a group of yours, Ray makes one that opens SSH to everyone. Yours should allow
        # all traffic between its members, and port 22 from your own network.
        SecurityGroupIds: [sg-REPLACE]
        MetadataOptions: { HttpTokens: required }
        BlockDeviceMappings:
          - DeviceName: /dev/sda1
            Ebs: { VolumeSize: 100, VolumeType: gp3, Encrypted: true }
      InstanceType: m6i.xlarge
      # Reaches your buckets, starts and ends instances, and may pass on the workers' role.
      IamInstanceProfile: { Name: REPLACE-shardstrap-head }
  spot:
    min_workers: 0
    max_workers: 8
    resources: { CPU: 8 }
    node_config:
      <<: *node
      InstanceType: m6i.2xlarge
      InstanceMarketOptions: { MarketType: spot }
      IamInstanceProfile: { Name: REPLACE-shardstrap-worker } # Reaches your buckets.

file_mounts:
  ~/shardstrap/src: src
  ~/shardstrap/pyproject.toml: pyproject.toml
  ~/shardstrap/constraints.txt: constraints.txt
  ~/shardstrap/README.md: README.md
  ~/shardstrap/LICENSE: LICENSE
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - cloud-init status --wait || true
  - sudo apt-get update && sudo apt-get install --yes python3-venv
  - python3 -m venv ~/venv
  - grep -q venv/bin/activate ~/.bashrc || echo '. ~/venv/bin/activate' >> ~/.bashrc
  - cd ~/shardstrap && ~/venv/bin/pip install --constraint constraints.txt '.[formats]'
head_setup_commands:
  - ~/venv/bin/pip install --constraint ~/shardstrap/constraints.txt boto3 cryptography

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379"
