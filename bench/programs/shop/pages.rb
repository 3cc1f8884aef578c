# A threaded Ruby server. /report/N renders a long page and keeps its first rows; /status/N renders a short one.
require 'erb'
require 'json'
require 'puma'
require 'puma/configuration'
require 'puma/launcher'
require 'zlib'

PAGE = ERB.new(<<~HTML)
  <table><% orders.each do |order| %>
    <tr><td><%= order['customer'] %></td><td><%= order['cents'] %></td><td><%= ERB::Util.h(order['note']) %></td></tr>
  <% end %></table>
HTML
RECENT = {}
RECENT_LOCK = Mutex.new

# The rows come as JSON from another service, and other threads run while this one waits for them.
def fetch_orders(number, count)
  (0...count).each_slice(500).flat_map do |ids|
    rows = ids.map do |id|
      { id: id, customer: "customer #{(id * 7919 + number) % 10_000}", cents: (id * 31 + number) % 9973,
        note: 'leave at the door; ' * (1 + (id + number) % 60) }
    end
    sleep 0.001
    JSON.parse(JSON.generate(rows))
  end
end

def render(orders)
  Zlib::Deflate.deflate(PAGE.result_with_hash(orders: orders.sort_by { |order| [order['cents'], order['id']] }), 1)
end

def report(number)
  orders = fetch_orders(number, 1000 + number * 1237 % 5000)
  RECENT_LOCK.synchronize { RECENT[number % 50] = orders.first(40) }
  render(orders)
end

configuration = Puma::Configuration.new(config_files: ['-']) do |config|
  config.bind "unix://#{ENV.fetch('SOCKET')}"
  config.environment 'production'
  config.threads 16, 16
  config.app do |request|
    _, job, number = request['PATH_INFO'].split('/')
    [200, {}, [job == 'report' ? report(number.to_i) : render(fetch_orders(number.to_i, 10))]]
  end
end
Puma::Launcher.new(configuration).run
