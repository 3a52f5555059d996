"""stanlite against CmdStan and stanli: `python -m benchmarks.peers --help`."""
