"""What every solving command does around its solve: loading, checks of memory and destinations, output."""
