-- Stands in for Gluon: checks the site.conf of arg[2] as a build does, and then runs the upgrade
-- script as a node does. arg[1] is the package, and arg[3] the node's UCI. Prints /etc/config/faircast.
local conf = assert(loadstring('return ' .. arg[2]))()
local configs = assert(loadstring('return ' .. arg[3]))()

local function find(path)
	local value = conf
	for _, key in ipairs(path) do
		value = type(value) == 'table' and value or {}
		value = value[key]
	end
	return value
end

function extend(path, more)
	local longer = {unpack(path)}
	longer[#longer + 1] = more[1]
	return longer
end

-- Only `false` makes a setting optional.
function need(path, check, required, message)
	local value = find(path)
	if (value ~= nil or required ~= false) and not check(value) then
		error(('expected %s to %s'):format(table.concat(path, '.'), message), 0)
	end
	return value
end

local function of_type(name)
	return function(path, required)
		return need(path, function(value) return type(value) == name end, required, 'be a ' .. name)
	end
end
need_string, need_boolean = of_type('string'), of_type('boolean')

local function each_of(items)
	return function(path, check, required)
		for key in items(of_type('table')(path, required) or {}) do
			check(extend(path, {key}))
		end
	end
end
need_table, need_array = each_of(pairs), each_of(ipairs)

function need_string_match(path, pattern, required)
	need(path, function(value) return value:match(pattern) end, required, 'match ' .. pattern)
end

function need_one_of(path, words, required)
	local all = ' ' .. table.concat(words, ' ') .. ' '
	need(path, function(value) return all:find(' ' .. value .. ' ', 1, true) end, required, 'be one of' .. all)
end

dofile(arg[1] .. '/check_site.lua')

-- Any path may be followed, and a call gives its value or the default.
local function site(path)
	return setmetatable({}, {
		__index = function(_, key) return site(extend(path, {key})) end,
		__call = function(_, default)
			local value = find(path)
			if value == nil then return default end
			return value
		end,
	})
end
package.loaded['gluon.site'] = site({})

local uci, written = {}, {}
function uci:get(config, name, option) return ((configs[config] or {})[name] or {})[option] end
function uci:get_bool(...) return self:get(...) == '1' end
function uci:delete_all() end
function uci:save() print(table.concat(written, '\n')) end

function uci:foreach(config, kind, visit)
	local names = {}
	for name in pairs(configs[config]) do table.insert(names, name) end
	table.sort(names)
	for _, name in ipairs(names) do
		local section = configs[config][name]
		section['.name'] = name
		if section[1] == kind then visit(section) end
	end
end

function uci:section(_, kind, name, values)
	table.insert(written, ('config %s %s'):format(kind, name or ''))
	for key, value in pairs(values) do
		if type(value) == 'table' then
			assert(value[1], 'UCI refuses an empty list')
			for _, item in ipairs(value) do table.insert(written, ("list %s '%s'"):format(key, item)) end
		else
			value = ({[true] = '1', [false] = '0'})[value] or value
			table.insert(written, ("option %s '%s'"):format(key, value))
		end
	end
end
package.loaded['simple-uci'] = {cursor = function() return uci end}

dofile(arg[1] .. '/luasrc/lib/gluon/upgrade/500-faircast')
