-- A mistake fails the firmware's build, and so never reaches a node.

local function is_within(least, most)
	return function(value) return type(value) == 'number' and least <= value and value <= most end
end

local function share(path) need(path, is_within(0, 1), false, 'be a number from 0 to 1') end
local function flag(path) need_boolean(path, false) end
local function text(path) need_string(path, false) end

local function one_of(words)
	return function(path) need_one_of(path, words, false) end
end

local function list_of(check, what)
	return function(path)
		need_array(path, function(item) need(item, check, true, 'be ' .. what) end, false)
	end
end

local function matches(pattern)
	return function(value) return type(value) ~= 'table' and tostring(value):match(pattern) end
end

local function is_port(value)
	local first, last = tostring(value):match('^(%d+)%-(%d+)$')
	first, last = tonumber(first or value), tonumber(last or value)
	return first and first % 1 == 0 and 1 <= first and first <= last and last <= 65535
end

local function is_key(value)
	return type(value) == 'string' and #value >= 16 and not value:match('%s')
end

-- A table that has no keys but those of `checks`.
local function fields(path, checks)
	need_table(path, function(field)
		need(field, function() return checks[field[#field]] end, true, 'be unset, since FairCast has no such setting')
	end, false)
	for key, check in pairs(checks) do
		check(extend(path, {key}))
	end
end

local function class(path)
	fields(path, {
		name = need_string,
		source = text,
		destination = text,
		protocol = one_of({'udp', 'tcp', 'esp'}),
		port = list_of(is_port, "a port, or a range such as '5004-5010'"),
		dscp = list_of(matches('^%w+$'), "a code point such as 'EF' or 46"),
		tolerance = share,
		weight = function(field) need(field, is_within(0.1, 100), false, 'be a number from 0.1 to 100') end,
		exempt = flag,
		priority = one_of({'normal', 'urgent'}),
		max_delay = function(field) need_string_match(field, '^[%d.]+m?s$', false) end,
		payload = one_of({'auto', 'h264', 'h265', 'mpegts', 'video', 'opaque'}),
	})
end

fields({'faircast'}, {
	enabled = flag,
	mode = one_of({'enforce', 'observe'}),
	tolerance = share,
	max_flows = function(path) need(path, is_within(1, 1000000), false, 'be a number from 1 to 1000000') end,
	keys = list_of(is_key, 'a secret of at least 16 characters, with no spaces'),
	accept_unsigned = flag,
	interfaces = list_of(matches('^[^%s/]+$'), 'the name of an interface'),
	classes = function(path) need_array(path, class, false) end,
})
