-- luasup run examples/word_count.lua "some text" --template restricted
local text = ... or "the quick brown fox jumps over the lazy dog, and the dog sleeps"

local counts, words = {}, {}
for word in text:lower():gmatch("%a+") do
  if not counts[word] then words[#words + 1] = word end
  counts[word] = (counts[word] or 0) + 1
end
table.sort(words, function(a, b)
  if counts[a] ~= counts[b] then return counts[a] > counts[b] end
  return a < b
end)

for rank = 1, math.min(3, #words) do print(counts[words[rank]], words[rank]) end
