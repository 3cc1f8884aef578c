-- Trees, closures and strings under the garbage collector. Usage: lua5.4 objects.lua ROUNDS
local rounds = assert(math.tointeger(tonumber(arg[1])), "usage: objects.lua ROUNDS")

local function grow(depth)
  if depth == 0 then return {} end
  return { left = grow(depth - 1), right = grow(depth - 1) }
end

local function count(tree)
  return tree.left and 1 + count(tree.left) + count(tree.right) or 1
end

local function document(seed)
  local lines = {}
  for i = 1, 1500 do
    lines[i] = string.format("item%d=%s", seed * 1500 + i, string.rep("ab", (seed + i * 7) % 40 + 1))
  end
  return table.concat(lines, "\n")
end

local function parse(text)
  local getters = {}
  for key, value in text:gmatch("(%w+)=(%w+)") do
    getters[#getters + 1] = function() return key:upper() .. value end
  end
  return getters
end

local recent, checksum = {}, 0
for round = 1, rounds do
  local tree, getters = grow(9 + round % 5), parse(document(round))
  recent[round % 16 + 1] = { tree, getters }
  checksum = checksum + count(tree)
  for _, get in ipairs(getters) do checksum = checksum + #get() end
end
print("checksum " .. checksum)
