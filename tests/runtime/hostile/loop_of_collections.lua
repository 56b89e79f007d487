-- expect: instruction_limit
-- uses: collectgarbage
-- config: {"instruction_limit": 500}
while true do collectgarbage() end
