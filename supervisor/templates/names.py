"""The standard library, name by name. Every list is a whitelist; a name that an engine lacks is absent there."""


def _names(**libraries: str) -> set[str]:
    return {
        name if library == "base" else f"{library}.{name}"
        for library, names in libraries.items()
        for name in names.split()
    }


# What can only compute.
HARMLESS = _names(
    base="""_G _VERSION assert error gcinfo ipairs next pairs pcall print rawequal rawget rawlen rawset select
        tonumber tostring type unpack warn xpcall""",
    bit="arshift band bnot bor bswap bxor lshift rol ror rshift tobit tohex",
    bit32="arshift band bnot bor btest bxor extract lrotate lshift replace rrotate rshift",
    coroutine="close create isyieldable resume running status wrap yield",
    math="""abs acos asin atan atan2 ceil cos cosh deg erf erfc exp floor fmod frexp huge ldexp log log10 max
        maxinteger min mininteger mod modf pi pow rad random randomseed sin sinh sqrt tan tanh tointeger type ult""",
    os="clock date difftime time",
    string="byte char find format gfind gmatch gsub len lower match pack packsize rep reverse sub unpack upper",
    table="concat create foreach foreachi getn insert maxn move pack remove setn sort unpack",
    utf8="char charpattern codepoint codes len offset",
)

# The rest of the standard library, each with the reason that `restricted` goes without it.
DANGEROUS = {
    *("load", "loadstring", "loadfile", "dofile"),  # take bytecode, which the engines do not verify
    # Reach files and native code.
    *_names(
        base="require module", package="config cpath loaded loaders loadlib path preload searchers searchpath seeall"
    ),
    *("getmetatable", "setmetatable"),  # reach the metatable that all strings share
    *("getfenv", "setfenv"),  # reach the globals of other code
    "collectgarbage",  # stops the collector for the whole runtime
    "newproxy",  # makes finalizers, which no hook sees
    "string.dump",  # shows the insides of trusted functions
    *_names(  # reaches everything, the instruction hook included
        debug="""debug getfenv gethook getinfo getlocal getmetatable getregistry getupvalue getuservalue setcstacklimit
        setfenv sethook setlocal setmetatable setupvalue setuservalue traceback upvalueid upvaluejoin"""
    ),
    *("jit", "ffi"),  # compiled code meets no hook; raw memory
    # Files and programs.
    *_names(io="close flush input lines open output popen read stderr stdin stdout tmpfile type write"),
    *_names(os="execute exit getenv remove rename setlocale tmpname"),  # the process and the machine
}

MINIMAL = _names(
    base="_G _VERSION assert error ipairs next pairs pcall select tonumber tostring type unpack xpcall",
    coroutine="create resume running status wrap yield",
    math="""abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max min modf pi pow
        rad random sin sinh sqrt tan tanh""",
    os="clock difftime time",
    string="byte char find format gmatch gsub len lower match reverse sub upper",
    table="insert maxn remove sort unpack",
)

# Not of the standard library: a sandbox's `require` finds them after the user's own. See runtime/builtins.lua.
BUILT_IN_MODULES = ("bit", "circular_buffer", "hyperloglog", "json")

STANDARD_NAMES = HARMLESS | DANGEROUS
STANDARD_GLOBALS = sorted({name.partition(".")[0] for name in STANDARD_NAMES})
