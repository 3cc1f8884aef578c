-- Reads a batch of requests, keeps a session for one in twenty, and drops the batch.
local requests, sessions = {}, {}
for number = 1, 300000 do
  local user, body = (number .. " " .. ("x"):rep(150)):match("(%d+) (%w+)")
  requests[number] = { user = user, body = body }
  if number % 20 == 0 then sessions[user] = body:upper() end
end
requests = nil
collectgarbage()
print("ready")
io.stdout:flush()
io.read("a")
