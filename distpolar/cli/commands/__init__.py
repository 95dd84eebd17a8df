"""One module or folder for each command. Each has a function `run(job)`."""
