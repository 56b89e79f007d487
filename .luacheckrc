-- Our Lua runs on every engine, and asks which one it is on by what the standard library holds.
std = "max"
max_line_length = 128

files["supervisor/runtime/prepare.lua"] = { globals = { "python" } }
files["supervisor/daemon/redis/scripts"] = {
  std = "lua51", read_globals = { "ARGV", "KEYS", "redis", "facts_of", "server_run", "still_holds" },
}
-- history.lua is put in front of the other scripts.
files["supervisor/daemon/redis/scripts/history.lua"] = { unused = false }
