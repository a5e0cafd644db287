-- Drives wrk for load.py, which describes the settings. They arrive as NAME=VALUE arguments.
local settings, parts, number, payments = {}, {}, 0, nil
local threads = {}
-- Global, so that done() can read them from the thread.
wrong, example, answered, next_number = 0, "", 0, 0

local function read(path)
  local file = assert(io.open(path, "rb"))
  local text = file:read("*a")
  file:close()
  return text
end

local function check(status, _, body)
  answered = answered + 1
  if status ~= settings.status or body ~= settings.expected then
    wrong = wrong + 1
    example = status .. " " .. body:sub(1, 300)
  end
  if answered == settings.count then
    wrk.thread:stop()
    -- wrk would otherwise sit out its whole duration.
    local ffi = require("ffi")
    ffi.cdef("int getpid(void); int kill(int pid, int signal);")
    ffi.C.kill(ffi.C.getpid(), 2)
  end
end

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  for _, argument in ipairs(arguments) do
    local name, value = argument:match("^(%w+)=(.*)$")
    settings[name] = tonumber(value) or value
  end
  local template = read(settings.request)
  parts = { template:match("^(.-){n}(.*)$") }
  number = settings.first
  if #parts == 0 then
    request = function() return template end
  elseif settings.payments then
    payments = io.lines(settings.payments)
    parts = { template:match("^(.-){payment}(.-){n}(.*)$") }
  end
  if settings.expected then
    settings.expected = read(settings.expected)
    response = check
  end
end

function request()
  number = number + 1
  next_number = number
  local digits = string.format("%010d", settings.among and math.random(settings.among) + 1 or number)
  if payments then
    -- Past the last payment, requests go unpaid and fail the check.
    local ok, payment = pcall(payments)
    return parts[1] .. (ok and payment or "none") .. parts[2] .. digits .. parts[3]
  end
  return parts[1] .. digits .. parts[2]
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  local file = assert(io.open(os.getenv("RESULT"), "w"))
  file:write(table.concat({
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.timeout, errors.status,
    thread:get("wrong"), thread:get("next_number"), thread:get("example"),
  }, "\n"))
  file:close()
end
