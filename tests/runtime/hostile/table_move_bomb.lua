-- expect: time_limit
-- uses: table.move
-- engines: 5.3 5.4 5.5
-- config: {"time_limit": 0.15}
table.move({}, 1, 2 ^ 30, 2)
