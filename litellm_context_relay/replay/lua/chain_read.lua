-- One page of a chain, from an item back towards the first. KEYS: chain. ARGV: that item's id, most items, most bytes.
-- Returns the id at which the next page starts or '', then each field that was read and its value.
local page, id, bytes = {''}, ARGV[1], 0
local function read(field)
  local value = field and redis.call('HGET', KEYS[1], field)
  if value then
    page[#page + 1] = field
    page[#page + 1] = value
    bytes = bytes + #value
  end
  return value
end
for _ = 1, tonumber(ARGV[2]) do
  local head = string.sub(read(id) or '', 1, 160)
  read(read(string.match(head, '^{"v":1,"parent":"%w*","same":"(=%w+)"')))
  id = string.match(head, '^{"v": ?1, ?"parent": ?"(%w+)"')
  if not id or bytes >= tonumber(ARGV[3]) then break end
end
page[1] = id or ''
return page
