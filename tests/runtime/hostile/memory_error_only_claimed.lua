-- expect: true
local caught, text = pcall(error, "not enough memory")
return not caught and text == "not enough memory" and not pcall(error, "not enough memory for buffer allocation")
