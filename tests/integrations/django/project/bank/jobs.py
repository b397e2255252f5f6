from bank.models import Entry
from tickwell.integrations.django import app


@app.job(max_attempts=1)
def count():
    return Entry.objects.count()


@app.job(max_attempts=1)
async def count_async():
    return await Entry.objects.acount()


@app.job(max_attempts=1, isolation="process")
def count_isolated():
    return Entry.objects.count()


@app.job(max_attempts=1, isolation="process")
async def count_async_isolated():
    return await Entry.objects.acount()
