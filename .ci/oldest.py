"""Print the oldest version of each dependency that setup.cfg admits, as pip's constraints."""

import configparser
from pathlib import Path

setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
for listed in (setup["options"]["install_requires"], setup["options.extras_require"]["plot"]):
    for requirement in listed.split():
        print(requirement.replace(">=", "=="))
