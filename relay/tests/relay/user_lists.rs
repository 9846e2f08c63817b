use mcptt_settings::Settings;

use crate::sip::{Client, server};
use crate::*;

fn list(bytes: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

#[test]
fn a_list_means_the_same_however_a_spreadsheet_has_saved_it() {
    let plain = "user_id,public_id,call\nsip:u{008..011}@mcptt.test,,no\nsip:u009@MCPTT.test\nsip:id@mcptt.test,sip:a@ims.test,yes\n";
    let titled = format!(
        "\u{FEFF}Users\r\n\r\n{}\r\n;;\r\n# the end",
        plain.replace(',', " ; ").replace("user_id", "User ID").replace("no", "FALSE")
    );
    let utf16: Vec<u8> =
        format!("\u{FEFF}{}", plain.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let export = "IMSI,MCPTT ID,Public ID,MSISDN,call\n1,u{008..011}@mcptt.test,,+441,f\n2,u009@MCPTT.test,,+442,\n\
        3,id@mcptt.test,a@ims.test,+443,t\n";
    for bytes in [plain.as_bytes(), titled.as_bytes(), &utf16, export.as_bytes()] {
        let file = list(bytes);
        let (_relay, address) = server(|settings| settings.set("server.users", file.path().to_str().unwrap(), ""));
        let attempt = |user: &str| {
            let client = Client::at("127.0.0.1", user, address);
            let registered = client.register("");
            if registered == "200" { client.tries(&client.invite("nobody@mcptt.test", "", "")) } else { registered }
        };
        let users = [
            "u008@mcptt.test",
            "u009@mcptt.test",
            "a@ims.test",
            "u8@mcptt.test",
            "u0011@mcptt.test",
            "u012@mcptt.test",
        ];
        assert_eq!(users.map(attempt), ["403 107", "404", "404", "403 101", "403 101", "403 101"]);
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_and_cause() {
    let (ranges, lines) =
        (format!("user_id\n{}", "sip:a{0..9}@x\n".repeat(1001)), format!("user_id\n{}", "\n".repeat(1 << 21)));
    for (bytes, cause) in [
        (&b"user,call\nsip:a@x,no"[..], "no line names a column user_id"),
        (b"user_id\n", "it has no rows"),
        (b"title\nuser_id,emergncy", "line 2: there is no column \"emergncy\"; did you mean emergency?"),
        (b"user_id,call\n\nsip:a@x,maybe", "line 3: call must be yes or no"),
        (b"user_id\nsip:a@x,no", "line 2: cell 2 stands under no column"),
        (b"password,user_id\n# a title\n#secret,sip:a@x", "line 3: the # could start a comment or a value"),
        (ranges.as_bytes(), "line 1002: there are more ranges than the limit of 1000"),
        (lines.as_bytes(), "more lines than the limit of 2097152"),
        (b"user_id\nalice", "line 2: the user ID is not a URI"),
        (b"user_id\nsip:a@x\na@X", "line 3: the user ID is listed twice"),
        (b"user_id\nsip:a{9..1}@x", "has no rising range"),
        (b"user_id,password\nsip:a@x,gr\xFCn", "password is in a legacy code page"),
    ] {
        let error = error_of(bytes);
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn no_error_shows_a_password_that_has_slipped_into_another_column() {
    for text in [
        "user_id,password\nsecret,sip:a@x",
        "user_id,password\nsip:a@x secret",
        "user_id,password\nsecret@1,a\nsecret@1,b",
        "user_id,password\nsecret{@1,a",
        "user_id,password\nsip:a@x,top,secret",
        "user_id,password,call\nsip:a@x,top,secret",
        "user_id,password,priority\nsip:a@x,top,secret",
        "user_id,public_id,password\nsip:a@x,secret",
        "user_id,password\n\"sip:a@x,secret\nsip:b@x,secret\"",
    ] {
        let error = error_of(text.as_bytes());
        assert!(error.contains(", line ") && !error.contains("secret"), "{error}");
    }
}

fn error_of(bytes: &[u8]) -> String {
    let file = list(bytes);
    let mut settings = Settings::default();
    settings.set("server.users", file.path().to_str().unwrap(), "--set");
    Config::read(&mut settings);
    settings.finish().unwrap_err().to_string()
}
