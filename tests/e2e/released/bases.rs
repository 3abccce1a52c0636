//! With 0.1.0 at the other end, other bases, kept versions and the mixer are left out silently.

use super::Builds;
use crate::bases::{program, readings};
use crate::service::site::Site;
use crate::support::noise;

test_roles!(savings_are_left_out);

fn savings_are_left_out(builds: Builds) {
    let effort = if builds.client == Builds::current().client { "--effort max" } else { "" };
    for (command, from, to) in
        [("push src/ server:data", "src", "share"), ("pull server:data/ src", "share", "src")]
    {
        let lab = builds.lab();
        let _server = lab.serve();
        let run = || {
            assert_eq!(
                lab.run(&format!("{command} -v --delete --remember {effort}")).ok().stderr,
                ""
            );
            lab.assert_mirrored(from, to);
        };
        let write_release = |name: &str| {
            (0..150).for_each(|file| lab.write(format!("{from}/{name}/{file}"), noise(300, file)))
        };
        lab.write(format!("{from}/program"), program(0));
        lab.write(format!("{from}/readings"), readings(1, 1440));
        write_release("v1");
        run();
        lab.write(format!("{from}/program"), program(16));
        lab.append(&format!("{from}/readings"), readings(2, 1440));
        ["copy", "twin"]
            .iter()
            .for_each(|name| lab.write(format!("{from}/{name}"), readings(1, 1440)));
        run();
        write_release("v2");
        run();
    }
}
