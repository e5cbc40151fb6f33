-- Sends the requests of a file in turn. With a count, wrk ends after so many responses.
local requests, turn = {}, 0

function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for head in file:read("*a"):gmatch("[^%z]+") do
    requests[#requests + 1] = head
  end
  file:close()
  local left = tonumber(arguments[2])
  if left then
    response = function(status)
      left = left - 1
      if status >= 300 or left == 0 then os.exit(status >= 300 and 1 or 0) end
    end
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("result %d %d %d %d %d",
    summary.requests, summary.bytes, summary.duration, latency:percentile(99), failed))
end
