"""Each paper's main experiment, run with its built-in policy: `make reproduce`."""
