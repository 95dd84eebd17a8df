"""The memory and the flops of a job, for --dry-run and the memory check."""
