"""`python -m supervisor` is `luasup`."""

from supervisor.cli import main

main()
