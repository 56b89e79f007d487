"""What runs Lua inside a child. The fork server prepares it once, and every child starts from a copy."""
