#!/bin/sh
# Becomes a Redis server that stores a batch of requests as strings, keeps a session for one in twenty as a hash,
# and deletes the batch.
socket=$(mktemp -d)/redis
(
    until [ -S "$socket" ]; do sleep 0.1; done
    awk 'BEGIN {
        for (body = "x"; length(body) < 60; ) body = body "x"
        for (n = 0; n < 300000; n++) {
            printf "SET request:%d %s%s%s\r\n", n, body, body, body
            if (n % 20 == 0) printf "HSET session:%d a %s b %s c %s\r\n", n, body, body, substr(body, 16)
        }
        for (n = 0; n < 300000; n++) printf "DEL request:%d\r\n", n
    }' | redis-cli -s "$socket" --pipe > /dev/null
    sleep 1
    rm -r "${socket%/*}"
    echo ready
) &
exec redis-server --port 0 --unixsocket "$socket" --save '' --logfile /dev/null
