"""open_pages.py PAGE...: opens each on a light desktop and a dark phone, and prints what it saw as JSON.

It leaves the screenshots PAGE.light.png and PAGE.dark.png.
"""

import json
import shutil
import sys
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

VIEWS: dict[str, tuple[int, int]] = {"light": (1240, 900), "dark": (375, 740)}


def look(browser: Browser, file: Path, scheme: str) -> dict[str, object]:
    width, height = VIEWS[scheme]
    page = browser.new_page(viewport={"width": width, "height": height}, color_scheme=scheme)
    problems: list[str] = []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda request: request.url == file.as_uri() or problems.append(request.url))
    page.goto(file.as_uri())
    page.locator(".plot").first.hover()
    seen: dict[str, object] = {
        "page": f"{file.name} in {file.parent.name}, {scheme}",
        "problems": problems,
        "hover": page.locator(".tip").inner_text(),
        "text": " ".join(page.locator("h1, h2").all_inner_texts()),
        "images": page.locator("img").count(),
        "overflows": page.evaluate("document.documentElement.scrollWidth > innerWidth"),
        "background": page.evaluate("getComputedStyle(document.body).backgroundColor"),
    }
    page.screenshot(path=f"{file}.{scheme}.png", full_page=True)
    page.close()
    return seen


with sync_playwright() as playwright:
    chromium: Browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    print(json.dumps([look(chromium, Path(name).resolve(), scheme) for name in sys.argv[1:] for scheme in VIEWS]))
