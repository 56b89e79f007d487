-- expect: memory_limit
-- uses: string.rep
pcall(string.rep, "x", 1e8)
