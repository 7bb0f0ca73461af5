"""Users' own designs: the code that identifies, ships, hosts and watches them."""

CUSTOM = "custom"  # the section of the keys that holds users' designs
TARGET, WATCH, CHECK = "_target_", "_watch_", "_check_"  # these keys are not passed to a design
PASSED = "python"  # the target of a function that was passed as an object
