"""Plain values, text and the state format, for both sides.

Nothing here knows of a process or opens a file. Whatever reads a value, a text or a state takes it as hostile.
"""
