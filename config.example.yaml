# Copy this to config.yaml, put in your own models, and run `swapyard`.
# Every key is described in docs/reference/keys.md. A llama-swap config works as it is.

healthCheckTimeout: 5m # How long an engine may take to load.
heartbeat: 15s         # Keep a waiting stream alive for proxies and clients that would give up.
promptCache: true      # llama.cpp's conversations stay cached across swaps.
globalTTL: 30m         # Unload a model that has been idle this long. 0: never.

# With keys, all but the health checks and the dashboard's files ask for one:
# apiKeys:
#   - ${env.SWAPYARD_API_KEY}
#   - {key: "${env.EDITOR_KEY}", name: editor, models: [coder, embed], maxInFlight: 4}

macros:
  models: /srv/models
  # ${PORT} is a free port that swapyard picks.
  # Without llama-server, "swapyard engine" from the llama extra takes the same common flags.
  llama: llama-server --host 127.0.0.1 --port ${PORT} -ngl 99

models:
  # llama.cpp
  chat:
    cmd: |
      ${llama}
      # A comment in a command needs a line of its own.
      -m ${models}/Qwen3-8B-Q4_K_M.gguf -c 16384
    aliases: [gpt-4o-mini]

  coder:
    cmd: ${llama} -m ${models}/Qwen3-Coder-30B-A3B-Q4_K_M.gguf -c 32768
    env: [CUDA_VISIBLE_DEVICES=0]
    concurrencyLimit: 4 # Further requests wait in swapyard's queue.

  embed:
    cmd: ${llama} -m ${models}/nomic-embed-text-v1.5.Q8_0.gguf --embeddings
    ttl: 0

  # vLLM checks the name in each request, so it is told the one that it knows.
  big:
    cmd: |
      vllm serve ${models}/Qwen3-32B-AWQ --served-model-name big
      --enable-sleep-mode --host 127.0.0.1 --port ${PORT}
    sleep: {level: 1, ttl: 1h} # Evicted into sleep, since waking is far quicker than starting.
    useModelName: big
    healthCheckTimeout: 15m

  # Docker. The command stays in the foreground, so there is no -d. It needs no cmdStop.
  vision:
    cmd: |
      docker run --rm --init --gpus all --name ${MODEL_ID}
      -p 127.0.0.1:${PORT}:8080 -v ${models}:/models:ro
      ghcr.io/ggml-org/llama.cpp:server-cuda
      -m /models/gemma-3-12b-Q4_K_M.gguf --mmproj /models/gemma-3-12b-mmproj.gguf

hooks:
  on_startup:
    preload: [embed]

routing:
  scheduler:
    use: fifo # Or adaptive, which learns when to put a swap off, and what to load ahead.
    settings:
      fifo:
        maxHold: 15s # How long a busy model may go on admitting requests while another waits.
        priority: {chat: 10} # Higher goes first; the default is 0.

  router:
    use: group # Or matrix, also set out below; or budget, which goes by memory.
    settings:
      # Models in no group run one at a time.
      groups:
        always-on:
          members: [embed]
          persistent: true # Nothing evicts it,
          exclusive: false # and it evicts nothing.

      # The combinations that fit together. A model in no set, here "big", runs alone.
      matrix:
        vars: {e: embed}
        evict_costs: {coder: 5} # Slow to load, so it is kept where there is a choice.
        sets:
          daily: e & chat & vision
          coding: e & coder & (chat | vision)
