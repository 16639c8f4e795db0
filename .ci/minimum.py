"""Print the requirements of setup.cfg, each pinned to its declared minimum."""

import configparser
import re

config = configparser.ConfigParser()
config.read("setup.cfg", encoding="utf-8")
for line in config["options"]["install_requires"].strip().splitlines():
    print(re.sub(r">=([\d.]+)(,<[\d.]+)?", r"==\1", line))
