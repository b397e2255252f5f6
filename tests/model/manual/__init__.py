"""What the manual promises. Where it leaves a choice or a moment open, so does this: it judges what happened."""
