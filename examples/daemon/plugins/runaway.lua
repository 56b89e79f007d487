-- Never returns from the one request that its matcher lets through. The other plugins do not notice.
function process_message()
  while true do end
end
