-- expect: memory_limit
-- uses: package
package.preload.bomb = function() local text = "x" while true do text = text .. text end end
pcall(require, "bomb")
