"""One model of memory, flops and time, for --dry-run, the memory check and the scripts in scaling/."""
