//! The keys that say how a UE signs in.

use mcptt_calls::client::Plan;
use mcptt_netio::SECOND;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

const KEY: &str = "sip.sign_in";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Register,
    Authorise,
    Affiliate,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Steps {
    /// False if the UEs do not sign in at all.
    pub(crate) registers: bool,
    pub(crate) affiliates: bool,
    pub(crate) plan: Plan,
}

impl Steps {
    pub(super) fn read(settings: &mut Settings, plain: bool) -> Self {
        let usual: &[Step] = match (plain, settings.has("sign_ins")) {
            (false, _) => &[Step::Register, Step::Authorise],
            (true, true) => &[Step::Register],
            (true, false) => &[],
        };
        let steps = settings.read(KEY, "auto", kind::or_word("auto", Kind::new(Form::Addresses, steps)));
        let steps = steps.as_deref().unwrap_or(usual);
        let registers = steps.contains(&Step::Register);
        let authorises = steps.contains(&Step::Authorise);
        if !registers && !steps.is_empty() {
            settings.reject(KEY, "the other steps need register before them");
        } else if plain && steps.len() > 1 {
            settings.reject(KEY, "with sip.plain, the only step is register");
        }

        let places = [("auto", !authorises), ("register", true), ("publish", false)];
        let token_in_register = settings.read("sip.token_in", "auto", kind::choice(&places));
        if !token_in_register && !authorises {
            settings.reject("sip.token_in", "there is no PUBLISH, because sip.sign_in has no authorise");
        }
        let plan = Plan {
            is_mcptt: !plain,
            authorises,
            token_in_register,
            expires: (settings.read("sip.expires", "600000s", kind::duration_in("1s", "365d")) / SECOND) as u32,
            retry: settings.read("sip.retry", "30s", kind::duration_in("100ms", "1d")),
        };
        Self { registers, affiliates: steps.contains(&Step::Affiliate), plan }
    }
}

fn steps(text: &str) -> Result<Vec<Step>, String> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(Vec::new());
    }
    let step = |name: &str| match name.to_lowercase().as_str() {
        "register" => Ok(Step::Register),
        "authorise" | "authorize" => Ok(Step::Authorise),
        "affiliate" => Ok(Step::Affiliate),
        _ => Err("expected steps such as \"register, authorise, affiliate\", or \"none\"".to_owned()),
    };
    parse::list(3, step)(text)
}
