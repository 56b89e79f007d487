-- Has the whole standard library, and tries to read its own source. The kernel refuses.
print(assert(io.open(arg[0])):read("*a"))
