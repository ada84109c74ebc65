-- The position and value of the first of KEYS that exists, or nil. Later values are never sent.
for from = 1, #KEYS, 100 do
  local values = redis.call('MGET', unpack(KEYS, from, math.min(from + 99, #KEYS)))
  for offset, value in ipairs(values) do
    if value then
      return {from + offset - 1, value}
    end
  end
end
return nil
