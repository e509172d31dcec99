# Any Debian or Ubuntu image that has, or can install, Python 3.11 or later. For a GPU, name one
# that brings llama-server or vLLM:  docker build --build-arg BASE_IMAGE=... .
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
ARG EXTRAS=llama

USER root
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libgomp1 tini \
    && (python3 -c "import ensurepip" || apt-get install -y --no-install-recommends python3-venv) \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 swapyard

# llama.cpp's images keep their server and its libraries in /app, where nothing would find them.
RUN for folder in /app /; do \
        if [ -x "$folder/llama-server" ] && ! command -v llama-server; then \
            ln -s "$folder/llama-server" /usr/local/bin/llama-server \
            && echo "$folder" > /etc/ld.so.conf.d/llama-server.conf && ldconfig; \
        fi; \
    done
# They also have it listen on every interface, which would lead past swapyard's keys.
ENV LLAMA_ARG_HOST=127.0.0.1

COPY . /src
RUN python3 -m venv /opt/swapyard \
    && /opt/swapyard/bin/pip install --no-cache-dir -c /src/constraints.txt "/src[${EXTRAS}]" \
    && ln -s /opt/swapyard/bin/swapyard /usr/local/bin/swapyard

USER swapyard
WORKDIR /home/swapyard
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=5s --start-period=10s CMD ["/opt/swapyard/bin/python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080); c.request('GET', '/health'); exit(c.getresponse().status != 200)"]

# tini reaps the workers that engines leave behind.
ENTRYPOINT ["tini", "-s", "--", "swapyard"]
CMD ["--config", "/config/config.yaml", "--listen", ":8080"]
