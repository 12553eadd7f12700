# From the repository's root:
#   docker build -f deploy/Dockerfile -t gpdask .
#   docker build -f deploy/Dockerfile -t gpdask:cuda --target cuda .
FROM python:3.12-slim AS base
# rasterio's wheels need the system's expat.
RUN apt-get update && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 gpdask
COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY gpdask /src/gpdask
COPY _gpdask_cli /src/_gpdask_cli
RUN pip install --no-cache-dir /src
WORKDIR /home/gpdask
CMD ["gpdask", "demo"]

# The CUDA libraries come as wheels, and the driver comes from the host: run it with --gpus all.
FROM base AS cuda
ARG EXTRA=gpu
RUN pip install --no-cache-dir "/src[${EXTRA}]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
CMD ["gpdask", "demo", "--gpu"]

FROM base AS cpu
USER 1000
