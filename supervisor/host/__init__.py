"""The trusted side: settings, starting children, the conversation with them, and the files that they may ask for.

It trusts the program that uses it, with its templates, settings and host functions. It trusts nothing that a child
sends, and imports nothing that runs in one.
"""
