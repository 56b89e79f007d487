"""What runs Lua inside a child. The fork server prepares it once, and every child starts from a copy.

It trusts the host, and not the script. Once a script has run, the host trusts nothing that comes from here.
"""
