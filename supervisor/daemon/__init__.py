"""The plugin daemon behind `luasup serve`. Its interface is the command line and the stored formats."""
