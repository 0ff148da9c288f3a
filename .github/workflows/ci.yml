name: CI

on: [push, pull_request]

jobs:
  wheels:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  colcon:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        distro: [jazzy, kilted, lyrical]
    container: ros:${{ matrix.distro }}-ros-base
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - name: Install dependencies
        run: |
          apt-get update
          apt-get upgrade -y
          apt-get install -y python3-pip
          # rosdep skips a distribution that is past its end of life, unless it is named.
          rosdep update --rosdistro ${{ matrix.distro }}
          rosdep install --rosdistro ${{ matrix.distro }} --from-paths src examples --ignore-src -y
          numpy=$(python3 -c "import numpy; print(numpy.__version__)")
          pip install --user --break-system-packages "osqp>=1" "pydantic>=2.6" threadpoolctl "numpy==$numpy"
      - name: Build
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          colcon build
      - name: Test the launch files and the example package
        run: |
          source install/setup.bash
          colcon test
          colcon test-result --verbose
