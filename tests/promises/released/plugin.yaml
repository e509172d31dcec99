models:
  a: {cmd: "llama-server --port ${PORT} -m a.gguf"}
  b: {cmd: "llama-server --port ${PORT} -m b.gguf"}
  c: {cmd: "llama-server --port ${PORT} -m c.gguf"}
routing:
  router:
    use: mine:KeepRecent
    settings:
      mine:KeepRecent: {keep: 2}
  scheduler:
    use: mine:LongestLineFirst
    settings:
      mine:LongestLineFirst: {patience: 60, maxHold: 10s}
