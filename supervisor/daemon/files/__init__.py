"""The backend for one machine. It runs in the daemon, and trusts neither the input nor what plugins inject."""
