-- Backtracks inside one C function, where no instruction is counted.
string.find(string.rep("a", 40), string.rep("a*", 40) .. "b")
