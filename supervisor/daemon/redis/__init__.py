"""The backend for many machines. It runs in the daemon, and trusts Redis but not the entries of a stream."""
