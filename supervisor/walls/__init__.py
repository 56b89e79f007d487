"""The kernel's wall: seccomp, Landlock, rlimits and privileges.

The host compiles the filter. The rest runs in the fork server and in a child, before any script does, and trusts only
the host's first message.
"""
