from setuptools import setup

NAME = "three_carts"

setup(
    name=NAME,
    version="0.1.0",
    packages=[],
    scripts=["driver.py"],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml", "rig.yaml", "rig.csv", "launch/rig.launch.py"]),
    ],
    # By this, colcon knows to test with pytest.
    extras_require={"test": ["pytest"]},
)
