-- expect: true
local _, raised = pcall(fail)
local _, refused = pcall(echo, echo)
return python == nil and type(raised) == "string" and type(refused) == "string" and type(echo) == "function"
