# For a repository that has this package at its root. Set the repository's variable
# D3LMPC_REPOSITORY to the OWNER/NAME of your copy of d3lmpc.
name: Test

on: [push, pull_request]

jobs:
  colcon:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    container: ros:jazzy-ros-base
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: plant
      - uses: actions/checkout@v4
        with:
          repository: ${{ vars.D3LMPC_REPOSITORY }}
          path: d3lmpc
      - name: Install dependencies
        run: |
          apt-get update
          apt-get upgrade -y
          apt-get install -y python3-pip
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths plant d3lmpc/src --ignore-src -y
          numpy=$(python3 -c "import numpy; print(numpy.__version__)")
          pip install --user --break-system-packages "osqp>=1" "pydantic>=2.6" threadpoolctl "numpy==$numpy"
      - name: Build and test
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build --base-paths plant d3lmpc/src
          source install/setup.bash
          colcon test --base-paths plant --return-code-on-test-failure --event-handlers console_direct+
