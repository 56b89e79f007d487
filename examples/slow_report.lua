-- Writes a report on made-up orders. One of its steps is far slower than it need be; `--profile` shows which.
local function make_orders(count)
  local orders = {}
  for id = 1, count do orders[id] = { customer = "c" .. id * 7919 % 1500, amount = id % 90 + 10 } end
  return orders
end

local function find(totals, customer)
  for index = 1, #totals do
    if totals[index].customer == customer then return totals[index] end
  end
  totals[#totals + 1] = { customer = customer, amount = 0 }
  return totals[#totals]
end

local function add_up(orders)
  local totals = {}
  for _, order in ipairs(orders) do
    local total = find(totals, order.customer)
    total.amount = total.amount + order.amount
  end
  return totals
end

local function rank(list)
  table.sort(list, function(a, b)
    if a.amount ~= b.amount then return a.amount > b.amount end
    return a.customer < b.customer
  end)
  return list[1]
end

local orders = make_orders(12000)
local best, largest = rank(add_up(orders)), rank(orders)
print(("best customer: %s, with %d; largest order: %d"):format(best.customer, best.amount, largest.amount))
