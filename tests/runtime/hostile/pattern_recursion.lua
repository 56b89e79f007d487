-- expect: LuaError
-- uses: string.rep
-- expect 5.1: SandboxCrashed
string.find(("a"):rep(400000), ("a?"):rep(400000))
