FROM tickwell
USER root
COPY requirements.txt .
RUN pip install -r requirements.txt
COPY . .
USER 10001:10001
