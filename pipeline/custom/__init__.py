"""Users' own designs: all that identifies, ships, hosts, watches and checks one."""

CUSTOM = "custom"  # the section of the config that holds them
TARGET, WATCH, CHECK = "_target_", "_watch_", "_check_"  # its keys that a design is not given
PASSED = "python"  # the target of a function that was passed as an object
