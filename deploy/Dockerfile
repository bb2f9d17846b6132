# From the project's root: docker build -f deploy/Dockerfile -t iqa-dask:0.3.0 .
FROM python:3.13-slim

COPY pyproject.toml README.md LICENSE /src/
COPY iqa_dask /src/iqa_dask
RUN python -m pip install --no-cache-dir "/src[dashboard,notify]" \
    && rm -r /src \
    && useradd --create-home --uid 10001 iqa
COPY jobs /jobs

USER 10001
WORKDIR /home/iqa

# Kernels are cached for the processor that builds the image. On another, they compile once at first use.
ENV NUMBA_CACHE_DIR=/home/iqa/kernels
# The weights of photo's network are fetched now, so that a container needs no internet.
ENV IQA_DASK_WEIGHTS=/home/iqa/weights
RUN iqa-dask fetch \
    && iqa-dask demo --out /tmp/demo \
    && iqa-dask score /tmp/demo/originals --reference /tmp/demo/originals --out /tmp/all \
       --metrics fsimc,sff,sparq,sss,ssimulacra2,psnr,ssim,ms_ssim,gmsd,nferm \
    && rm -r /tmp/demo /tmp/all

CMD ["iqa-dask", "--help"]
